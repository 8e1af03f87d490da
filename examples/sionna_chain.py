"""Our impairments inside a Sionna chain: 16-QAM with the 5G LDPC code over AWGN."""

import torch
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from otsm_torch.link import DcOffset, IqImbalance

config.seed = 0
noise_variance = torch.tensor(0.18)
encoder = LDPC5GEncoder(500, 1000)
bits = BinarySource()([64, 500])
sent = Mapper("qam", 4)(encoder(bits))
for name, signal in (("ideal", sent), ("impaired", DcOffset()(IqImbalance()(sent, 2.0, 4.0), 0.33))):
    llrs = Demapper("app", "qam", 4)(AWGN()(signal, noise_variance), noise_variance)
    print(f"{name}: BER {(LDPC5GDecoder(encoder)(llrs) != bits).float().mean():.4f}")
