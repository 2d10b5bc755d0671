import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import InputError
from protocols.meters.phases import read_phase, read_phases
from protocols.meters.profile import load_profile, parse_profile, profile_names
from protocols.meters.registers import NoSuchRegistersError, decode_volts, encode_volts, locate
from protocols.meters.url import Address, parse_meter_url

FLOATS = [0x4366, 0x8000, 0x4367, 0x0000, 0x0000, 0x0000]  # 230.5, 231 and 0
ALL_REGISTERS = [registers for name in profile_names() for registers in load_profile(name).registers]


def device(function, blocks):
    """`blocks` maps a first address to the registers from there."""
    held = {first + n: word for first, words in blocks.items() for n, word in enumerate(words)}

    def read(asked, address, count):
        if asked != function or any(address + n not in held for n in range(count)):
            raise NoSuchRegistersError
        return [held[address + n] for n in range(count)]

    return read


def volts(name, read):
    registers, start = locate(load_profile(name), read)
    return decode_volts(registers, read(registers.function, start, len(registers.span)))


def sunspec(base, model, offset, words):
    body = [model, 105] + [0] * 105
    body[offset : offset + len(words)] = words
    return device(3, {base: [0x5375, 0x6E53, 1, 65, *[0] * 65, 103, 50, *[0] * 50, *body, 0xFFFF, 0]})


@pytest.mark.parametrize(
    ("name", "function", "address", "words", "expected"),
    [
        ("sdm630", 4, 0, FLOATS, [230.5, 231, 0]),
        ("sdm120", 4, 0, FLOATS[:2], [230.5]),
        ("iem3000", 3, 3027, FLOATS, [230.5, 231, 0]),
        ("janitza", 3, 19000, FLOATS, [230.5, 231, 0]),
        ("pac3200", 3, 1, FLOATS, [230.5, 231, 0]),
        ("abb", 3, 23296, [0, 2305, 1, 6464, 0, 0], [230.5, 7200, 0]),
        ("abb", 3, 23296, [0, 2305, 0xFFFF, 0xFFFF, 0, 0xFFFF], [230.5, None, 6553.5]),
        ("em24", 4, 0, [2305, 0, 6464, 1, 0, 0], [230.5, 7200, 0]),
        ("em24", 4, 0, [0xFFFF, 0x7FFF, 0, 0x7FFF, 0x7FFF, 0], [None, None, 3276.7]),
    ],
)
def test_each_make_is_read_from_its_own_registers(name, function, address, words, expected):
    assert volts(name, device(function, {address: words})) == pytest.approx(expected)


@pytest.mark.parametrize("base", [40000, 0, 50000])
@pytest.mark.parametrize("model", [201, 202, 203, 204])
def test_sunspec_integers_are_found_and_scaled(base, model):
    read = sunspec(base, model, 8, [23050, 0x8000, 0, 1, 1, 1, 1, 0xFFFE])
    assert volts("sunspec", read) == pytest.approx([230.5, None, 0])


def test_sunspec_values_without_a_scale_factor_are_absent():
    assert volts("sunspec", sunspec(0, 203, 8, [230, 230, 230, 0, 0, 0, 0, 0x8000])) == [None] * 3


@pytest.mark.parametrize("model", [211, 212, 213, 214])
def test_sunspec_floats_are_found_and_nan_is_absent(model):
    assert volts("sunspec", sunspec(40000, model, 12, [*FLOATS[:2], 0x7FC0, 0, 0, 0])) == [230.5, None, 0]


def test_a_sunspec_device_that_is_no_meter_has_its_models_listed():
    with pytest.raises(NoSuchRegistersError, match=r"\[1, 103, 120\]"):
        volts("sunspec", sunspec(40000, 120, 8, []))


def test_the_sunspec_walk_goes_on_past_a_base_that_gets_no_answer():
    def read(function, address, count):
        if address == 40000:
            raise TimeoutError
        return sunspec(50000, 213, 12, FLOATS)(function, address, count)

    assert volts("sunspec", read) == [230.5, 231, 0]


def test_the_sunspec_walk_ends_on_a_device_whose_models_never_do():
    with pytest.raises(NoSuchRegistersError):
        volts("sunspec", lambda _, address, count: [0x5375, 0x6E53] if address == 40000 else [7, 0])


@given(st.sampled_from(ALL_REGISTERS), st.lists(st.none() | st.just(0.0) | st.floats(50, 300), min_size=3))
def test_decoding_undoes_encoding(registers, values):
    values = values[: len(registers.addresses)]
    assert decode_volts(registers, encode_volts(registers, values)) == pytest.approx(values, abs=0.051)


def test_a_users_profile_is_a_file(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('[[registers]]\naddresses = [7, 5]\ntype = "uint16"\nscale = 0.01\n', "utf-16")
    assert volts(path, device(3, {5: [23000, 0, 40000]})) == pytest.approx([400, 230])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2\nnovelty = 1", "newer linewatch"),
        ('[[registers]]\nadresses = [0]\ntype = "int16"', "adresses"),
        ('[[registers]]\naddresses = [0, 1]\ntype = "int32"', "overlap"),
        ('[[registers]]\naddresses = [0, 200]\ntype = "int32"', "one read"),
        ('[[registers]]\naddresses = [65535]\ntype = "int32"', "one read"),
        ('[[registers]]\naddresses = [0]\ntype = "int32"\nscale = 0', "above 0"),
        ("= =", "not a meter profile"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_profile(text)


def test_an_unknown_profile_suggests_the_nearest():
    with pytest.raises(InputError, match="did you mean sdm630"):
        load_profile("sdm631")


def test_urls_default_to_modbus_own_port_and_baud_rate():
    assert parse_meter_url("tcp://meter") == Address("tcp", "meter", 502)
    assert parse_meter_url("rtu+tcp://[::1]:4001") == Address("rtu+tcp", "::1", 4001)
    assert parse_meter_url("serial:///dev/x?parity=e") == Address("serial", "/dev/x", baud=9600, parity="E")
    assert parse_meter_url("serial:///dev/x?baud=19200").baud == 19200


@pytest.mark.parametrize(
    "url", ["udp://a", "a:502", "tcp://a:0", "tcp://a:70000", "tcp://a?b=1", "serial://x"]
)
def test_a_wrong_url_is_refused(url):
    with pytest.raises(ValueError, match=r"must|takes"):
        parse_meter_url(url)


def test_phases_are_read_as_records_spell_them():
    assert [read_phases(text) for text in ("CA", "a-c-n", "L1 L3", "1.3", "Phase AC", "RT")] == ["AC"] * 6
    assert [read_phase(text) for text in ("b", "2", "L2", "BN", "S")] == ["B"] * 5
    with pytest.raises(ValueError, match="number of phases"):
        read_phases("3")
    with pytest.raises(ValueError, match="not one phase"):
        read_phase("AB")


def test_a_profile_pasted_from_a_word_processor_reads_the_same():
    typed = '[[registers]]\nfunction = 3\naddresses = [0]\ntype = "uint16"\n'
    pasted = typed.replace(" ", "\xa0").replace('"uint16"', "“uint16”")
    assert parse_profile(pasted) == parse_profile(typed)
