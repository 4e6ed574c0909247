from hippoage.cli import main

raise SystemExit(main(command="evaluate"))
