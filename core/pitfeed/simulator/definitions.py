"""Security definition messages."""

from typing import Any

from pitfeed.sbe import CORE_SCHEMA_ID, Schemas, encode_message
from pitfeed.simulator.listing import Listing
from pitfeed.simulator.wire import NO_SETTLEMENT_TYPE, STATUSES

# Template, SecurityType and CFICode.
_KINDS = {
    "future": (54, "FUT", "FFIXSX"),
    "option": (55, "OOF", "OCAFPS"),
    "spread": (56, "FUT", "FMIXSX"),
    "fixed_income": (57, "TNOTE", "DBFTFR"),
    "repo": (58, "REPO", "LRGXXX"),
    "fx": (63, "FXSPOT", "IFXXXP"),
}
# InstAttribValue
_ELECTRONIC, _NEGATIVE_PRICE, _ZERO_PRICE, _IMPLIED, _INVERTED = (
    1 << bit for bit in (0, 10, 14, 19, 22)
)
_ACTIVATION, _LAST_TRADE_DATE = 5, 7
_QUARTER_NS = 91 * 86_400 * 10**9


def encode(
    listing: Listing,
    channel: int,
    indicator: int,
    total: int | None = None,
    status: str | None = None,
) -> bytes:
    """Only the definition loop gives `total` and `status`."""
    template_id, security_type, cfi_code = _KINDS[listing.kind]
    template = Schemas.builtin().template(CORE_SCHEMA_ID, template_id)
    assert template is not None
    depths = {"GBX": listing.depth, "GBI": listing.implied_depth}
    attributes = _ELECTRONIC | _IMPLIED * bool(listing.triangle) | _INVERTED * listing.inverted
    if listing.kind == "spread":
        attributes |= _NEGATIVE_PRICE | _ZERO_PRICE
    quarter = listing.defined_ns - listing.defined_ns % _QUARTER_NS
    # Each template takes those that it has.
    fields: dict[str, Any] = {
        "MatchEventIndicator": indicator,
        "TotNumReports": total,
        "SecurityUpdateAction": listing.action[0].upper(),
        "LastUpdateTime": listing.defined_ns,
        "MDSecurityTradingStatus": status and STATUSES[status],
        "ApplID": channel,
        "MarketSegmentID": 64,
        "SecurityExchange": "XSIM",
        "SecurityGroup": listing.group,
        "Asset": listing.group,
        "Symbol": listing.symbol,
        "SecurityID": listing.security_id,
        "SecurityType": security_type,
        "SecuritySubType": "EQ" if listing.kind == "spread" else None,
        "CFICode": cfi_code,
        "Currency": "USD",
        "MatchAlgorithm": "F",
        "MinTradeVol": 1,
        "MaxTradeVol": listing.max_order_size,
        "MinPriceIncrement": listing.tick,
        "DisplayFactor": listing.display_factor,
        "SettlPriceType": NO_SETTLEMENT_TYPE,
        "UserDefinedInstrument": "N",
        "PutOrCall": 1,
        "StrikePrice": listing.legs[0].anchor if listing.legs else None,
        "PricePrecision": 5,
        "NoEvents": [
            {"EventType": _ACTIVATION, "EventTime": quarter},
            {"EventType": _LAST_TRADE_DATE, "EventTime": quarter + 2 * _QUARTER_NS},
        ],
        "NoMDFeedTypes": [
            {"MDFeedType": name, "MarketDepth": depth} for name, depth in depths.items() if depth
        ],
        "NoInstAttrib": [{"InstAttribValue": attributes}],
        "NoLegs": [
            {"LegSecurityID": leg.security_id, "LegSide": side, "LegRatioQty": 1}
            for side, leg in enumerate(listing.legs, 1)
        ],
        "NoUnderlyings": [
            {"UnderlyingSecurityID": leg.security_id, "UnderlyingSymbol": leg.symbol}
            for leg in listing.legs
        ],
    }
    names = {field.name for field in template.fields} | {group.name for group in template.groups}
    return encode_message(template, {name: fields[name] for name in names & fields.keys()})


def for_loop(listing: Listing, channel: int, total: int) -> bytes:
    key = listing.defined_ns, listing.status, total
    if listing.in_loop[0] != key:
        listing.in_loop = key, encode(listing, channel, 0, total, listing.status)
    return listing.in_loop[1]
