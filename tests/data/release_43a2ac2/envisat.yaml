# ESA's ENVISAT. Mass, inertia and the sizes of the body, array, radar antenna and Ka-band dish are published figures.
# Their centres are inferred from the 26 x 10 x 5 m envelope. The instruments are plausible, not surveyed.
format_version: 1
name: envisat
mass_kg: 7827.867
inertia_kg_m2:
- [17023.3, 397.1, -2171.4]
- [397.1, 124825.7, 344.2]
- [-2171.4, 344.2, 129112.2]
markers_m:
  # body
  A: [-6.115, -1.366, -1.0405]
  B: [-6.115, -1.366, 1.0345]
  C: [-6.115, 1.384, -1.0405]
  D: [-6.115, 1.384, 1.0345]
  E: [3.905, -1.366, -1.0405]
  F: [3.905, -1.366, 1.0345]
  G: [3.905, 1.384, -1.0405]
  H: [3.905, 1.384, 1.0345]
  # solar array
  I: [5.886, -2.305, 1.8687]
  J: [5.886, 2.305, 3.7313]
  K: [19.914, -2.305, 1.8687]
  L: [19.914, 2.305, 3.7313]
  # radar antenna
  M: [-6.4, -0.65, -1.6]
  N: [-6.4, 0.65, -1.6]
  O: [3.6, -0.65, -1.6]
  P: [3.6, 0.65, -1.6]
  # the two largest instruments
  Q: [-5.0, 2.384, 0.7]
  R: [0.9, -1.0, 1.9345]
frames:
  launch_adapter: {position_m: [4.35, 0.0, -0.1]}
hinges:
  solar_array:
    axis: [1, 0, 0]
    point_m: [5.886, 0.0, 2.8]
    range_deg: [-80, 80]
    parts: [array]
    markers: [I, J, K, L]
boxes:
- {size_m: [10.02, 2.75, 2.075], centre_m: [-1.105, 0.009, -0.003], finish: foil}
# solar array: cells on one side, the substrate on the other
- {size_m: [14.028, 4.972, 0.015], centre_m: [12.9, -0.0028, 2.807], rpy_deg: [22, 0, 0], finish: cells, name: array}
- {size_m: [14.028, 4.972, 0.015], centre_m: [12.9, 0.0028, 2.793], rpy_deg: [22, 0, 0], finish: substrate, name: array}
# radar antenna and its brackets
- {size_m: [10.0, 1.3, 0.1], centre_m: [-1.4, 0.0, -1.55], finish: tiles}
- {size_m: [0.5, 0.7, 0.46], centre_m: [-4.2, 0.0, -1.27], finish: metal}
- {size_m: [1.4, 0.9, 0.46], centre_m: [-1.4, 0.0, -1.27], finish: black}
- {size_m: [0.5, 0.7, 0.46], centre_m: [1.6, 0.0, -1.27], finish: metal}
# instruments
- {size_m: [1.6, 1.0, 1.2], centre_m: [-4.2, 1.884, 0.1], finish: paint, name: instrument_1}
- {size_m: [1.8, 1.2, 0.9], centre_m: [0.0, -0.4, 1.4845], finish: foil, name: instrument_2}
- {size_m: [0.9, 0.8, 0.5], centre_m: [-2.4, 0.6, 1.2845], finish: paint, name: instrument_3}
- {size_m: [0.6, 1.2, 0.9], centre_m: [-6.415, 0.2, 0.15], finish: paint, name: instrument_4}
- {size_m: [1.0, 0.45, 0.8], centre_m: [-1.6, -1.591, -0.2], finish: black, name: instrument_5}
# radiators
- {size_m: [2.6, 0.04, 1.4], centre_m: [1.8, -1.386, 0.0], finish: paint}
- {size_m: [1.5, 0.04, 1.3], centre_m: [-4.4, -1.386, 0.0], finish: metal}
- {size_m: [3.2, 0.04, 1.1], centre_m: [0.2, 1.404, -0.1], finish: black}
- {size_m: [1.2, 1.8, 0.04], centre_m: [2.6, 0.0, 1.0545], finish: black}
cylinders:
# launch adapter, array boom and yoke
- {from_m: [3.905, 0.0, -0.1], to_m: [4.35, 0.0, -0.1], radii_m: [0.8, 0.65], sides: 16}
- {from_m: [3.6, 0.0, 0.95], to_m: [5.886, 0.0, 2.8], radii_m: [0.1, 0.1], sides: 6}
- {from_m: [4.9, 0.0, 2.0], to_m: [5.886, 1.391, 3.362], radii_m: [0.04, 0.04], sides: 4}
- {from_m: [4.9, 0.0, 2.0], to_m: [5.886, -1.391, 2.238], radii_m: [0.04, 0.04], sides: 4}
# Ka-band mast and dish
- {from_m: [-4.6, -0.5, 1.0345], to_m: [-4.6, -0.5, 3.0345], radii_m: [0.07, 0.07], sides: 6}
- {from_m: [-4.6, -0.5, 3.0345], to_m: [-4.7, -0.55, 3.25], radii_m: [0.08, 0.45], sides: 16, finish: paint}
# altimeter dish and a telescope baffle
- {from_m: [2.7, 1.384, 0.0], to_m: [2.7, 1.75, 0.0], radii_m: [0.2, 0.6], sides: 16, finish: paint}
- {from_m: [-3.0, -1.366, 0.4], to_m: [-3.0, -2.0, 0.5], radii_m: [0.22, 0.28], sides: 10, finish: foil}
