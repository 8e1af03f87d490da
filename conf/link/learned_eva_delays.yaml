# The frame that it learned with EVA's own delays.
defaults: [eva_delays, _self_]
layout: learned_eva_delays
