kind: extrema
