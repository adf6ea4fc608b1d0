# Any attitude and spin, a wrong inertia, outliers, an outage and an unannounced burn, with no prior.
format_version: 1
runs: 200
scenarios:
  tumble: {scenario: eclipse, set: {duration_s: 1000, truth.sun_phase_deg: 45}}
draws: {spin_deg_s: [0.5, 8], inertia_error: 0.2, outliers: 0.2, outage_s: [30, 400], burn_m_s: 0.01}
