"""What the verbs return, and what can be done with it: reading, saving, drawing, and solving one point again."""
