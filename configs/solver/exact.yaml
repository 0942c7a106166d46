# Sums that are exact to rounding.
history: fft
