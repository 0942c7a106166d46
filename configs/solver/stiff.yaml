# The product trapezoid rule, solved by Newton's method.
scheme: implicit
