from benchmarks.gpu.report import main

raise SystemExit(main())
