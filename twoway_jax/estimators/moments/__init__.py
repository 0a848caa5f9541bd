"""What the estimators share that remove the units' effects exactly, by conditioning or by differencing."""
