# @package _global_
# Speeds, and the loss that scenarios 1 to 4 cause at each.
receivers: [near_ml, mtl_hwic]
ebn0_db: [6, 7.5, 9, 10.5, 12, 13.5, 15, 18, 24]
failed_frames: 16
max_frames: 640
stop_below: 6.0e-4
loss: { metric: ber, target: 6.0e-4 }
cases:
  - { panel: 3 km/h, link.speed_kmh: 3, scenario: 0, label: ideal }
  - { panel: 3 km/h, link.speed_kmh: 3, scenario: 1, label: scenario 1 }
  - { panel: 3 km/h, link.speed_kmh: 3, scenario: 2, label: scenario 2 }
  - { panel: 3 km/h, link.speed_kmh: 3, scenario: 3, label: scenario 3 }
  - { panel: 3 km/h, link.speed_kmh: 3, scenario: 4, label: scenario 4 }
  - { panel: 120 km/h, link.speed_kmh: 120, scenario: 0, label: ideal }
  - { panel: 120 km/h, link.speed_kmh: 120, scenario: 1, label: scenario 1 }
  - { panel: 120 km/h, link.speed_kmh: 120, scenario: 2, label: scenario 2 }
  - { panel: 120 km/h, link.speed_kmh: 120, scenario: 3, label: scenario 3 }
  - { panel: 120 km/h, link.speed_kmh: 120, scenario: 4, label: scenario 4 }
  - { panel: 480 km/h, link.speed_kmh: 480, scenario: 0, label: ideal }
  - { panel: 480 km/h, link.speed_kmh: 480, scenario: 1, label: scenario 1 }
  - { panel: 480 km/h, link.speed_kmh: 480, scenario: 2, label: scenario 2 }
  - { panel: 480 km/h, link.speed_kmh: 480, scenario: 3, label: scenario 3 }
  - { panel: 480 km/h, link.speed_kmh: 480, scenario: 4, label: scenario 4 }
