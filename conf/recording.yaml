defaults: [common, _self_]
input: null # a recording; for receive and impair also -, a FIFO, or a ZeroMQ address such as tcp://127.0.0.1:5555
output: null
sample_rate_hz: null # for a file that states none, or a wrong one
datatype: null # for raw samples whose name does not say, such as ci16_le
channel: null # of a file that holds several, from 0
verify: true # SigMF's checksum and required extensions
