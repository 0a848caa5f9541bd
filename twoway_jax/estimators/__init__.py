"""From a panel to an estimate. `estimate` is pure and takes stacks of panels; `fitting` adds the errors."""
