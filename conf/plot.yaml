defaults: [merge, _self_]
labels: [] # one for each input; by default the names of their folders
