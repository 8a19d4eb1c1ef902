"""From many images to one profile, by Bayes' rule. `docs/algorithm.md` has the equations.

evidence/            a module for each kind of evidence, which gives a `Likelihood`
group                adds up a group's likelihoods
priors, surface      what lenses look like, alone and across their settings
radial, field        likelihood times prior, for a curve and for a free surface
posterior            chooses between those, and gives the interval
scenes               what an archive's scenes share, as one random effect
lens                 one joint fit over a lens's groups and archives
decision             how much of the estimate to correct

Each tuned number says where it came from. "By trial" is on simulated archives: everyday photos
through measured lens curves. "By judgement" is a round number that was not varied.
"""
