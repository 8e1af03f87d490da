# A vehicle under a satellite at 600 km, in the Ka band. The satellite takes off the Doppler shift of its beam's
# centre. At the edge of a beam 20 km wide, 0.42 ppm of the carrier is left.
defaults: [base, _self_]
profile: ntn_tdl_d
carrier_hz: 20e9
speed_kmh: 120
satellite_doppler_hz: 8400
