defaults: [job, _self_]
amplifier: null # the folder of otsm fit-pa
input: null # the signal to send, on the scale of the captures; by default the first capture's input
sample_rate_hz: null # by default the file's, or the fit's
bandwidth_hz: null # the width and the spacing of the channels; by default what the signal needs
datatype: null # for raw samples whose name does not say, such as ci16_le
channel: null # of a file that holds several, from 0
verify: true # SigMF's checksum and required extensions
kind: neural # or, for comparison, gmp (also called polynomial) or memory_polynomial
max_parameters: null # of real numbers; by default the largest predistorter of its kind
max_power_loss_db: 1.9 # past this, peaks are cancelled in place of giving up more mean power; null sets no limit
second: null # another fit to report through; by default one is fitted to the captures
steps: 3000
seed: 0
threads: null # by default torch's own choice
output_dir: null # by default a new folder under outputs/fit_dpd
