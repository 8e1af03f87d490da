# Further impairments. Each entry is {_target_: module.Class, ...}: a torch module from samples [batch, time] to the same.
tx: [] # after the amplifier
rx: [] # last before the receiver
