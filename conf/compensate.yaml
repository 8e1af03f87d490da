defaults: [receive, _self_]
peak: null # scales the output to this largest magnitude, at a full scale of 1
