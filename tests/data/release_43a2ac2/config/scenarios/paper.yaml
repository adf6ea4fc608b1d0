# The paper's world: no torque, a known inertia, a prior, a shaking camera, and no measurement in the eclipse.
format_version: 1
target: envisat
duration_s: 6010
orbit: {semi_major_axis_m: 7144600, eccentricity: 0.00012, inclination_deg: 98.43}
truth:
  gravity_gradient: false
  draw_prior: true
  sun_phase_deg: 45
  dark_spans_s: [[2130, 4264], [8140, 10274]]
  shake: {shift_px: 3, roll_deg: 1, burst_share: 0.1}
  chaser: {published: false}  # its state is exact, and the filter flies the orbit above
  lidar: {works_in_dark: false}
filter:
  gravity_gradient: false
  learn_inertia: false
  acceleration_noise: 0  # nothing in this world is left unmodelled
  spin_noise: 0
