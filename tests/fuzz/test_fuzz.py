from rangestore.codecs.registry import codec_names
from tests.fuzz.running import run_fuzzer


def test_decoders_stay_in_bounds_whatever_the_bytes_say(tmp_path):
    results = list(run_fuzzer(1000 * len(codec_names()), tmp_path))
    assert {result["codec"]: result["failures"] for result in results} == {
        codec: {} for codec in codec_names()
    }
    # Changes both reach the decoders and are noticed by them.
    assert all(result["decoded"] > 100 < result["refused"] for result in results)
