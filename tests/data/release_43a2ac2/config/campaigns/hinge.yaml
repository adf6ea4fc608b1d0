# `derelict` in the light, with the array turned, the centre of mass 15 cm off, and no other fault of shape.
format_version: 1
runs: 2
source: pixels
score_from_s: 200
scenarios:
  at_5:
    scenario: derelict
    set:
      duration_s: 600
      truth.centre_of_mass_m: [0.1, -0.1, 0.05]
      truth.shape: {hinge_deg: {solar_array: 5}, part_shift_sigma_m: 0, missing_one_of: [], flap_m: 0}
  at_30:
    scenario: derelict
    set:
      duration_s: 600
      truth.centre_of_mass_m: [0.1, -0.1, 0.05]
      truth.shape: {hinge_deg: {solar_array: 30}, part_shift_sigma_m: 0, missing_one_of: [], flap_m: 0}
  at_minus_55:
    scenario: derelict
    set:
      duration_s: 600
      truth.centre_of_mass_m: [0.1, -0.1, 0.05]
      truth.shape: {hinge_deg: {solar_array: -55}, part_shift_sigma_m: 0, missing_one_of: [], flap_m: 0}
