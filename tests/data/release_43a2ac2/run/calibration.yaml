# The rig as a run of relnav estimated it. Start from it with --set filter.calibration_file=THIS_FILE.
format_version: 1
filter:
  calibration:
    camera_frame: camera_optical
    lidar_frame: lidar
    lidar_shift_m: [0.000829866795852219, 0.0005557649082555901, -0.0009701194240525153]
    lidar_shift_sigma_m: 0.008979197284452393
    lidar_turn_rad: [0.00442617609447101, 0.0006964275209566176, -0.0014074965483721364]
    lidar_turn_sigma_rad: 0.0033524948455341203
    lidar_clock_s: -0.04145615365956616
    lidar_clock_sigma_s: 0.021035674745494018
    focal_scale: 1.0023734002768072
    focal_sigma: 0.0019286371702070166
    accelerometer_bias_m_s2: [-1.151121860249109e-05, 7.68697065492387e-06, 1.1311963048917139e-05]
    accelerometer_sigma_m_s2: 0.0002993208787704867
