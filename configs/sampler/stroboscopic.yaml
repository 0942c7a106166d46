kind: stroboscopic
