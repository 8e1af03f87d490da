# One of the names under `define`. receiver=NAME chooses this for any name that is not built in.
name: null
