"""How a function of lanes becomes machine code, by XLA or as one fused kernel, and the loops that suit each."""
