# An invented fragment of a broken-up craft: a torn piece of its hull, with a tank, a strut and bent panels.
# The simulator takes it as a uniform solid.
format_version: 1
name: fragment
boxes:
- {size_m: [2.6, 1.5, 0.9], centre_m: [0.0, 0.0, 0.0], rpy_deg: [0, 0, 0], finish: foil}
- {size_m: [1.5, 1.1, 1.2], centre_m: [0.9, 0.5, 0.4], rpy_deg: [25, -20, 35], finish: foil}
- {size_m: [1.9, 1.3, 0.06], centre_m: [-1.8, 0.3, 0.7], rpy_deg: [12, 35, -10], finish: metal}
- {size_m: [1.2, 0.9, 0.06], centre_m: [0.4, -1.1, -0.5], rpy_deg: [55, 8, 20], finish: paint}
- {size_m: [0.6, 0.5, 0.5], centre_m: [-0.7, 0.7, -0.5], rpy_deg: [-30, 15, 50], finish: black}
cylinders:
- {from_m: [-0.9, -0.5, 0.2], to_m: [-0.3, -0.8, 1.1], radii_m: [0.45, 0.35], sides: 14}
- {from_m: [1.2, 0.0, -0.2], to_m: [2.7, -0.6, -0.8], radii_m: [0.09, 0.06], sides: 6}
