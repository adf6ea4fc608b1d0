# Ten minutes with a short eclipse, in which the LiDAR is off too.
format_version: 1
target: envisat
duration_s: 600
orbit: {semi_major_axis_m: 7144600, eccentricity: 0.00012, inclination_deg: 98.43}
truth:
  sun_phase_deg: 45
  dark_spans_s: [[300, 420]]
  lidar: {works_in_dark: false}
