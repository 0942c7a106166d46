kind: impulses
