"""An order book as a consumer keeps it, by the rule in docs/events.md."""


def fold(orders, event):
    if event.action == "clear":
        orders.clear()
    elif event.action == "delete":
        orders.pop(event.order_id, None)
    else:
        orders[event.order_id] = event


def assert_true_orders(orders, true):
    held = {(o.side, o.order_id, o.price, o.size, o.priority) for o in orders.values()}
    sides = {"bid": true.bid_orders, "ask": true.ask_orders}
    expected = {(side, *order) for side in sides for order in sides[side]}
    assert held == expected, f"these differ from the exchange's: {held ^ expected}"
