kind: poincare
