kind: trajectory
