defaults: [job, _self_]
dpd: null # the folder of otsm fit-dpd
input: null # a recording
output: null
sample_rate_hz: null # by default the file's, or the predistorter's
datatype: null # for raw samples whose name does not say, such as ci16_le
channel: null # of a file that holds several, from 0
verify: true # SigMF's checksum and required extensions
threads: null # by default torch's own choice
