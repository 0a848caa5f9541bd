"""The estimators that solve moments in θ which are free of the units' effects, exactly or all but."""
