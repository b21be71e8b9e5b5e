# ruff: noqa: RUF001

import pytest

from hotset_core.errors import InvalidArgumentError


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "£8000"),
        ("cp1252", "8000 €"),
        ("cp1252", "Citroën Mégane Coupé Škoda"),
        ("cp1252", "Anhänger Türen weiß TÜV"),
        ("cp1252", "Boîte à vitesses, première main"),
        ("cp1252", "Cataluña León"),
        ("cp1252", "Grå Rød Sølv"),
        ("cp1252", "São João"),
        ("cp1252", "Città più"),
        ("cp1250", "Černá Červená Stříbrná"),
        ("cp1250", "Škoda Plzeň Březen"),
        ("cp1250", "Łódź"),
        ("cp1250", "Biały Żółty"),
        ("cp1250", "12000zł"),
        ("cp1250", "12000 Kč"),
        ("cp1250", "Győr Fehér Kézi"),
        ("cp1250", "Braşov Maşină"),
        ("iso8859-2", "Škoda Šedá Žlutá Stříbrná"),
        ("cp1251", "Лада"),
        ("cp1251", "ВАЗ"),
        ("cp1251", "20 км"),
        ("cp1251", "Механика бензин Київ"),
        ("koi8-r", "Механика Автомат Бензин"),
        ("cp866", "Механика Автомат Бензин"),
        ("cp1253", "Βενζίνη Πετρέλαιο Αυτόματο Χειροκίνητο"),
        ("cp1254", "Kırmızı Yeşil Gümüş"),
        ("cp850", "Anhänger Türen weiß"),
        ("mac-roman", "Anhänger Türen Coupé"),
    ],
)
def test_a_few_words_tell_the_code_page(table, encoding, words):
    opened = table(f"id;note\n1;{words}\n".encode(encoding))
    assert opened.read().frame["note"].item() == words
    assert "--encoding" in opened.notes()[0]


def test_the_only_clue_may_come_last(table):
    content = b"id,make\n" + b"1,Volkswagen\n" * 200_000 + "2,Citroën".encode("latin-1")
    assert table(content).read().frame["make"][-1] == "Citroën"


def test_another_script_needs_the_flag(table):
    content = "id,make\n1,トヨタ自動車\n2,日産ノート\n".encode("shift_jis")
    with pytest.raises(InvalidArgumentError, match="--encoding"):
        table(content)
    assert table(content, encoding="sjis").read().frame["make"][1] == "日産ノート"


def test_a_stray_byte_does_not_garble_the_rest(table):
    content = "make\nŠkoda\nCitroën\n".encode() + b"Coup\xe9\n"
    opened = table(content)
    assert opened.read().frame["make"].to_list() == ["Škoda", "Citroën", "Coupé"]
    assert "not UTF-8" in opened.notes()[0]
    with pytest.raises(InvalidArgumentError, match="line 4: this is not utf-8"):
        table(content, encoding="utf-8")


def test_a_file_cut_inside_its_last_letter_loses_only_that(table):
    window = table("make,year\nŠkoda,2017\nCitroë".encode()[:-1]).read()
    assert (window.frame["make"][0], list(window.faults)) == ("Škoda", [1])


JAPANESE = "トヨタ,プリウス 禁煙車\n日産,ノート 修復歴なし\nホンダ,フィット 東京都 車検整備付\n"


@pytest.mark.parametrize(
    ("encoding", "rows"),
    [
        *((encoding, JAPANESE) for encoding in ("cp932", "euc_jp", "iso2022_jp")),
        ("cp932", "ﾄﾖﾀ,ﾌﾟﾘｳｽ\nﾎﾝﾀﾞ,ｽﾃｯﾌﾟﾜｺﾞﾝ\nﾆｯｻﾝ,ｾﾚﾅ ﾊｲﾌﾞﾘｯﾄﾞ\n"),
        ("gbk", "大众,朗逸 2017款 1.6L 自动舒适版\n宝马,3系 豪华型 北京\n丰田,卡罗拉 8万公里\n"),
        ("big5", "豐田,自排 汽油 台北市\n福特,手排 柴油 高雄市\n本田,一手車 原廠保養\n"),
        (
            "euc_kr",
            "현대,그랜저 가솔린 자동\n기아,쏘렌토 디젤 서울\n쌍용,티볼리 무사고 흰색 부산 수동\n",
        ),
    ],
)
def test_east_asian_text_is_decoded(table, encoding, rows):
    opened = table(f"make,note\n{rows}".encode(encoding))
    assert opened.read().frame.write_csv(include_header=False) == rows
    assert "--encoding" in opened.notes()[0]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp932", "ワンオーナー"),
        ("cp932", "白"),
        ("gbk", "自动"),
        ("big5", "自排"),
        ("euc_kr", "자동"),
    ],
)
def test_one_east_asian_word_is_asked_about(table, encoding, word):
    with pytest.raises(InvalidArgumentError, match="--encoding: perhaps"):
        table(f"make,note\nAlfa,{word}\n".encode(encoding))
