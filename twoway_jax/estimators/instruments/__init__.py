"""Instruments, by a control function: the second stage has the residuals of a linear first stage as regressors."""
