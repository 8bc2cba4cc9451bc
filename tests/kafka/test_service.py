from tests.support.feeds import busy_feed, replayed


def test_smoke(app):
    feed = busy_feed(1)
    instance = app.start().ready()
    app.produce(feed)
    app.settles_to(replayed(feed), 20)
    assert instance.stop() == 0
