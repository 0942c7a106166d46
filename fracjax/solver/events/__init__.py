"""Events that fall between nodes: impulses at any time, thresholds, switches, and the breaking points of delays.

driver.py has the loop. In each turn location.py finds a block's first event, and instants.py applies all that is due.
"""
