# No names of your own. An entry is NAME: {_target_: module.Class, ...}, NAME: {checkpoint: PATH} or NAME: {receiver: mfgs, ...}.
{}
