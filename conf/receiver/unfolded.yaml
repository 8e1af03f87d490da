name: unfolded
rounds: 8
