"""A channel made of GNU Radio's blocks, for the system's Python: gnu_radio_channel.py IN.cf32 OUT.cf32.

At 20 MHz: Rayleigh fading over 300 ns at 480 km/h and 40 GHz, scenario 2's IQ imbalance, DC and carrier offset at
both ends, a clock error of 20 ppm, and an Es/N0 of 25 dB for an input of unit power.
"""

import sys

if __name__ == "__main__":
    from gnuradio import blocks, channels, gr

    size = (1 + 0.7**2 + 0.5**2 + 0.3**2) ** 0.5
    magnitudes = [value / size for value in (1, 0.7, 0.5, 0.3)]
    dc = 10 ** (1.2 / 20) - 1
    graph = gr.top_block()
    graph.connect(
        blocks.file_source(gr.sizeof_gr_complex, sys.argv[1], False),
        channels.iqbal_gen(0.8, 2.0, 0),
        blocks.add_const_cc(dc),
        channels.selective_fading_model(8, 17.8e3 / 20e6, False, 0, 1, [8, 9.7, 11.9, 14], magnitudes, 24),
        channels.channel_model((2 * 10**-2.5) ** 0.5, 20e3 / 20e6, 1 + 20e-6, [1], 1),
        channels.iqbal_gen(0.8, 2.0, 1),
        blocks.add_const_cc(dc),
        blocks.multiply_const_cc(0.02 - 0.05j),
        blocks.file_sink(gr.sizeof_gr_complex, sys.argv[2]),
    )
    graph.run()
