_target_: examples.conv_receiver.ConvModel
channels: 32
frames_per_step: 16
