import re
from dataclasses import replace

from edge_daemon.outputs.web.diagram import diagram
from edge_daemon.outputs.web.page import render_page
from tests.support.views import blown_fuse, outage, site_view


def test_the_pages_diagram_follows_every_change_that_shows_on_it():
    calm = site_view()
    blind = replace(calm.pipeline, volts=(None,) * len(calm.pipeline.volts))
    for view in (
        calm,
        replace(calm, pipeline=blind),
        site_view(outage(), feeder=calm.feeder),
        site_view(blown_fuse(), feeder=calm.feeder),
        calm,
        site_view(last="5"),
    ):
        afresh = diagram(view.feeder, view.pipeline, view.standing, live=True)
        assert re.search('data-scene="[^"]+"', afresh)[0].encode() in render_page(view)


def test_no_name_can_take_the_diagrams_place():
    page = render_page(replace(site_view(), site="<!--diagram-->")).decode()
    assert page.count("&lt;!--diagram--&gt;") == 2 and page.index('id="feeder"') < page.index("<figure")
