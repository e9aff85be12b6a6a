from sqlalchemy import Column, Double, MetaData, Table

from coverlab.catalogue.tables import scenario_key

metadata = MetaData()
dice = Table("_dice", metadata, scenario_key(), Column("pips", Double), Column("pips_mcse", Double))

VIEWS = {
    "dice_results": """
        SELECT c.study, c.source, c.method, d.pips, d.pips_mcse
        FROM _claim c JOIN _dice d ON d.claim = c.id ORDER BY c.study, c.position"""
}
