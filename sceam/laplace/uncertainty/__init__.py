"""How sure are the estimates, and has the fit converged?"""
