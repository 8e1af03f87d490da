# @package _global_
# The learned frames against fixed ones, around a block error rate of 1e-2.
defaults:
  - override /scenario: "4"
seed: 1
frames: 2000
receivers: [unfolded]
total_ebn0_db: [7, 8]
cases:
  - { panel: &short Default channel, label: learned, link.layout: learned, receivers: [unfolded, oracle], total_ebn0_db: [6, 7, 8] }
  - { panel: *short, label: "superimposed, 0.05", link.layout: superimposed, link.pilot_share: 0.05 }
  - { panel: *short, label: "superimposed, 0.1", link.layout: superimposed, link.pilot_share: 0.1 }
  - { panel: *short, label: "unique word of 1 row", link.layout: unique_word, link.guard_rows: 1, link.pilot_share: 0.06 }
  - { panel: *short, label: "the paper's", receivers: [mtl_hwic], total_ebn0_db: [8, 9] }
  - <<: &long { panel: EVA's own delays, link.max_delay: 26, link.delays: profile }
    label: learned
    link.layout: learned_eva_delays
    receivers: [unfolded, oracle]
    total_ebn0_db: [6, 7, 8, 14]
  - { <<: *long, label: "superimposed, 0.1", link.layout: superimposed, link.pilot_share: 0.1 }
