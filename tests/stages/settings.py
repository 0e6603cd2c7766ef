from aec.settings import Settings


def settings(sample_rate=16000, **options):
    defaults = {"tail_ms": 64, "max_delay_ms": 300, "engine": "block", "suppress": True}
    defaults |= {"strength": 0.5, "far_channels": 1, "gamma": 3.0, "epsilon": None}
    return Settings(sample_rate, **defaults | options)


def frames(signal):
    return signal.reshape(-1, 160)
