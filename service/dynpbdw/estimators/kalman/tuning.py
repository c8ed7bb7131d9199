"""The constants of the filter's mechanisms, each with what it trades. Users set none of them.

`benchmarks/mechanisms.py` switches each mechanism off by changing one of them.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """One set serves all models and logs."""

    # Sampling noise: covariance.py.
    #: The batches over which covariances are averaged. More remove more noise, and follow a change later.
    averaged_batches: int = 100
    #: The taper's radius and the average's weight, over those of least squared error. That criterion counts
    #: one batch alone, while in a filter both lost correlations and sampling noise add up.
    taper_widening: float = 1.5
    average_preference: float = 1.7
    #: A parameter is corrected as far as its correlation with the readings exceeds this many times that of
    #: chance. With less, one that the readings cannot tell becomes certain; with more, learning is slower.
    parameter_significance: float = 1.5

    # The sizes of errors: adaptation.py.
    #: The change of the model error's logarithm for one standard deviation of evidence, where the sensors'
    #: noise dominates and where the model's error does. Misses of the second kind last for many batches,
    #: and the spread answers late, so that a higher rate makes the size swing.
    adaptation_rates: tuple[float, float] = (0.1, 0.012)
    #: The weight of Mehra's statistic beside the size of the misses.
    persistence: float = 1.0
    #: The model error in one batch, as a share of the noise: the least, and the least after a sudden error.
    #: An exact model pays for more, and with less a wrong one is noticed later.
    least_model_error: tuple[float, float] = (1e-3, 0.08)
    #: The prior for a model error that exceeds the noise: this share of the wave per square root of a radian
    #: of its phase, and the standard deviations of evidence that it takes to move it by a factor of e.
    usual_model_error: tuple[float, float] = (0.028, 1.0)
    #: What the model cannot represent at a sensor, over its error in one batch. With less, the field is bent
    #: to meet each reading; with more, readings count for less than they could.
    representation: float = 2.0
    #: The share of the model error's variance that is an error in the wave's speed. With less, a wave that
    #: comes early is corrected into other waves; with more, errors of other kinds are followed later.
    tendency_share: float = 0.4
    #: The model error in the wave's amplitude, over the mean correction of that. Less follows friction worse;
    #: with more, chance corrections keep themselves alive, and an exact model pays.
    amplitude_error: float = 3.5
    #: The parameters' random walk, as a share of their prior spread, over the model error. More follows a
    #: change sooner, and knows a constant parameter less well.
    parameter_walk: float = 1.0

    # Gauges: screening.py, calibration.py and signatures.py.
    #: In standard deviations: a reading that misses by more is left out. Breaking waves pass 5 in one batch
    #: of a hundred.
    spike: float = 6.0
    #: A gauge whose mean squared miss exceeds this loses weight. With more, the model error grows to follow
    #: a small fault, and hides it.
    doubtful_score: float = 2.0
    #: A gauge is stuck if its repeats have less than this chance.
    stuck_chance: float = 1e-5
    #: The share of a gauge's misfit that a calibration must explain. With less, gauges are blamed for the
    #: model's errors; with more, small faults pass.
    explained_share: float = 0.85
    #: The wave periods over which a calibration is fitted. Over less than one, any smooth misfit looks like
    #: a calibration; more find a fault later.
    calibration_periods: float = 2.0
    #: The share of all gauges' misfit that one fault's signature must explain. The errors of models of
    #: laboratory flumes reach up to a sixth; with more, a gain that is a third off passes.
    signature_share: float = 0.2

    # Upsets: sudden_error.py and hypotheses.py.
    #: In that chi-squared, the part of a miss that is the model's counts with this many times more variance.
    #: Its tails are far from Gaussian, and with less each breaking wave passes for an upset.
    heavy_tails: float = 3.0
    #: A chi-squared of this many times its count is a gross misfit: three standard deviations all round.
    gross: float = 10.0
    #: After this many batches that fit, the filter is calm: one gross misfit does not change its answer.
    calm_batches: float = 5
    #: A sudden error, or the other hypothesis, is accepted if it raises twice the log-likelihood by this
    #: much. Chance does that once in 30,000 batches.
    significant: float = 16.0
    #: The largest sudden error in one batch, as a share of the wave. With 0.3, a wave that is far from its
    #: forecast is sometimes not found. With 0.6, ten sensors in 2D cannot remove what has been added.
    largest_sudden_error: float = 0.4
    #: While a wave is lost, the model error that is added everywhere in each batch, as a share of that wave.
    #: With less, sensors are slow to leave where it was; with more, noise stays in the estimate for longer.
    search: float = 0.012
