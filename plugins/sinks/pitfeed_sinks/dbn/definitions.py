"""An instrument as DBN definition records."""

from collections.abc import Iterator, Mapping
from typing import Any

import databento_dbn as dbn

import pitfeed
from pitfeed_sinks.dbn.fit import U32, Fitter

_Class = dbn.InstrumentClass
_CLASSES = {
    "future": _Class.FUTURE,
    "spread": _Class.FUTURE_SPREAD,
    "fixed_income": _Class.BOND,
    "repo": _Class.BOND,
    "fx": _Class.FX_SPOT,
}
_ACTIONS = {
    "add": dbn.SecurityUpdateAction.ADD,
    "modify": dbn.SecurityUpdateAction.MODIFY,
    "delete": dbn.SecurityUpdateAction.DELETE,
}
_ALGORITHMS = {each.value: each for each in dbn.MatchAlgorithm.variants()}
_LEG_SIDES = {"buy": dbn.Side.BID, "sell": dbn.Side.ASK}
_LOT_SIZES = {2: "min_lot_size", 3: "min_lot_size_block", 4: "min_lot_size_round_lot"}

_I8, _U8, _I32 = (-(2**7), 2**7 - 1), (0, 2**8 - 1), (-(2**31), 2**31 - 1)
_U16, _U32 = (0, 2**16 - 1), (0, U32)

# DBN's fields by CME's names, with their ranges or lengths.
_INTEGERS = {
    "ApplID": ("appl_id", (-(2**15), 2**15 - 1)),
    "ContractMultiplier": ("contract_multiplier", _I32),
    "ContractMultiplierUnit": ("contract_multiplier_unit", _I8),
    "DecayQuantity": ("decay_quantity", _I32),
    "DecayStartDate": ("decay_start_date", _U16),
    "FlowScheduleType": ("flow_schedule_type", _I8),
    "MainFraction": ("main_fraction", _U8),
    "MarketSegmentID": ("market_segment_id", _U32),
    "MaxTradeVol": ("max_trade_vol", _U32),
    "MinTradeVol": ("min_trade_vol", _U32),
    "OriginalContractSize": ("original_contract_size", _I32),
    "PriceDisplayFormat": ("price_display_format", _U8),
    "SubFraction": ("sub_fraction", _U8),
    "UnderlyingProduct": ("underlying_product", _U8),
    "TickRule": ("tick_rule", _U8),
    "year": ("maturity_year", _U16),
    "month": ("maturity_month", _U8),
    "day": ("maturity_day", _U8),
    "week": ("maturity_week", _U8),
}
_TEXTS = {
    "CFICode": ("cfi", 6),
    "SecuritySubType": ("secsubtype", 5),
    "SecurityType": ("security_type", 6),
    "SettlCurrency": ("settl_currency", 3),
    "StrikeCurrency": ("strike_price_currency", 3),
    "UnitOfMeasure": ("unit_of_measure", 30),
}
_PRICES = {
    "HighLimitPrice": "high_limit_price",
    "LowLimitPrice": "low_limit_price",
    "MaxPriceVariation": "max_price_variation",
}
_DECIMALS = {
    "MinPriceIncrementAmount": "min_price_increment_amount",
    "PriceRatio": "price_ratio",
    "UnitOfMeasureQty": "unit_of_measure_qty",
}


def definition_fields(
    instrument: pitfeed.Instrument, known: Mapping[int, pitfeed.Instrument], fit: Fitter
) -> Iterator[dict[str, Any]]:
    """The arguments of one record, or of one for each leg."""
    factor = instrument.display_factor
    cme = {**instrument.fields, **(instrument.fields.get("MaturityMonthYear") or {})}
    fields: dict[str, Any] = {
        "raw_symbol": fit.text(instrument.symbol, 70),
        "raw_instrument_id": instrument.security_id & U32,
        "security_update_action": _ACTIONS[instrument.action],
        "instrument_class": _class(instrument, known),
        "min_price_increment": fit.price(instrument.tick, factor),
        "display_factor": factor,
        "activation": instrument.activation or dbn.UNDEF_TIMESTAMP,
        "expiration": instrument.expiration or dbn.UNDEF_TIMESTAMP,
        "market_depth": instrument.depth,
        "market_depth_implied": instrument.implied_depth,
        "channel_id": fit.integer(instrument.channel, *_U16),
        "asset": fit.text(instrument.asset, 10),
        "group": fit.text(instrument.group, 20),
        "exchange": fit.text(instrument.exchange, 4),
        "currency": fit.text(instrument.currency, 3),
        "match_algorithm": _ALGORITHMS.get(cme.get("MatchAlgorithm", " ")),
        "leg_count": len(instrument.legs),
    }
    if cme.get("UserDefinedInstrument") == "Y":
        fields["user_defined_instrument"] = dbn.UserDefinedInstrument.YES
    for name, (field, bounds) in _INTEGERS.items():
        if cme.get(name) is not None:
            fields[field] = fit.integer(cme[name], *bounds)
    for name, (field, length) in _TEXTS.items():
        fields[field] = fit.text(cme.get(name), length)
    for name, field in _PRICES.items():
        fields[field] = fit.price(cme.get(name), factor)
    for name, field in _DECIMALS.items():
        fields[field] = fit.price(cme.get(name), pitfeed.PRICE_SCALE)
    for attribute in cme.get("NoInstAttrib", ())[:1]:
        fields["inst_attrib_value"] = (attribute["InstAttribValue"] + 2**31 & U32) - 2**31
    for rule in cme.get("NoLotTypeRules", ()):
        if rule["LotType"] in _LOT_SIZES and rule["MinLotSize"] is not None:
            lots = fit.price(rule["MinLotSize"], 1)
            fields[_LOT_SIZES[rule["LotType"]]] = fit.integer(lots, *_I32)
    underlying = instrument
    for first in instrument.underlyings[:1]:
        fields["underlying"] = fit.text(first.symbol, 20)
        fields["underlying_id"] = (first.security_id or 0) & U32
        underlying = known.get(first.security_id or 0, instrument)
    if extra := instrument.underlyings[1:]:
        fit.counts["omitted_underlyings"] += len(extra)
    # A strike is a price of the underlying.
    fields["strike_price"] = fit.price(instrument.strike, underlying.display_factor)
    if not instrument.legs:
        yield fields
    for index, leg in enumerate(instrument.legs):
        target = known.get(leg.security_id)
        yield fields | {
            "leg_index": index,
            "leg_instrument_id": leg.security_id & U32,
            "leg_raw_symbol": fit.text(target.symbol if target else "", 70),
            "leg_instrument_class": _class(target, known) if target else None,
            "leg_side": _LEG_SIDES.get(leg.side),
            "leg_price": fit.price(leg.price, (target or instrument).display_factor),
            "leg_delta": fit.price(leg.delta, pitfeed.PRICE_SCALE),
            "leg_ratio_qty_numerator": leg.ratio,
            "leg_ratio_qty_denominator": 1,
        }


def _class(
    instrument: pitfeed.Instrument, known: Mapping[int, pitfeed.Instrument]
) -> dbn.InstrumentClass:
    if instrument.kind == "option":
        return _Class.PUT if instrument.put_or_call == "put" else _Class.CALL
    legs = {known[leg.security_id].kind for leg in instrument.legs if leg.security_id in known}
    if "option" in legs or (instrument.legs and instrument.fields.get("SecurityType") == "OOF"):
        return _Class.MIXED_SPREAD if "future" in legs else _Class.OPTION_SPREAD
    return _CLASSES[instrument.kind]
