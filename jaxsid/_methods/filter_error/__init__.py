"""Filter error: the likelihood of a Kalman filter's innovations."""
