# Matches Garrappa's fde_pi12_pc and pycaputo digit for digit.
scheme: pece
history: fft
