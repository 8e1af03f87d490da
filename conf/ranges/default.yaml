# How training frames vary around the link and the scenario.
reach: 1.1
speed_factors: [1, 1, 1, 1, 1, 0.05, 0.25, 0.5, 0.75, 1.25]
other_amplifiers: 0.3
spilling_channels: 0.12
far_frames: 0.0
plain_channels: 0.0
analogue_batches: 0.0
weak_codes: 0.0
other_frames: 0.0
