defaults: [receive]
