"""Plays a file into one of GNU Radio's ZeroMQ sinks, for the system's Python: gnu_radio_sink.py IN.cf32 KIND TAGS.

It prints the address that it listens on, and plays in a loop at 2 MHz until its standard input ends.
"""

import sys

if __name__ == "__main__":
    from gnuradio import blocks, gr, zeromq

    kind, keys = {"push": (zeromq.push_sink, {}), "pub": (zeromq.pub_sink, {"key": "samples"})}[sys.argv[2]]
    sink = kind(gr.sizeof_gr_complex, 1, "tcp://127.0.0.1:*", pass_tags=sys.argv[3] == "tags", **keys)
    graph = gr.top_block()
    graph.connect(
        blocks.file_source(gr.sizeof_gr_complex, sys.argv[1], True), blocks.throttle(gr.sizeof_gr_complex, 2e6), sink
    )
    graph.start()
    print(sink.last_endpoint(), flush=True)
    sys.stdin.read()
    graph.stop()
    graph.wait()
