_target_: examples.conv_receiver.ConvModel
channels: 16
frames_per_step: 16
