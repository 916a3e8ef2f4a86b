"""One file for each kind of covariance; `table` names them all."""
