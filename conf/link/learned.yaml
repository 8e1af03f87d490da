# The frame that experiment=end_to_end learned on the default channel.
defaults: [base, _self_]
layout: learned
