defaults: [recording, _self_]
esn0_db: null # no noise
seed: 0
