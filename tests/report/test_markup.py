import base64
from html.parser import HTMLParser
from io import BytesIO

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from rbfpu_gis.report.markup import png_uri, tag


@given(st.text("<>&\"' =/;#ab!-é等", min_size=1))
def test_any_text_comes_back_as_text(text):
    seen, parser = [], HTMLParser()
    parser.handle_starttag = lambda name, attributes: seen.append((name, attributes))
    parser.handle_data = seen.append
    parser.feed(tag("p", text, title=text))
    assert seen == [("p", [("title", text)]), text]


def test_a_file_name_that_is_not_text_can_still_be_written():
    assert tag("p", "a\udcff\x1b.shp").encode() == "<p>a\ufffd\ufffd.shp</p>".encode()


def test_a_picture_decodes_to_the_same_pixels():
    rgba = np.random.default_rng(0).integers(0, 256, (7, 5, 4), dtype=np.uint8)
    decoded = imread(BytesIO(base64.b64decode(png_uri(rgba).partition(",")[2])))
    assert np.array_equal(np.round(255 * decoded), rgba)
