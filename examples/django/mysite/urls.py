"""The site's pages and its API."""

from django.urls import include, path
from rest_framework.routers import DefaultRouter

from mysite import views

router = DefaultRouter()
router.register("groups", views.GroupViewSet)

urlpatterns = [
    path("", views.home),
    path("accounts/", include("rest_framework.urls")),
    path("api/me/", views.me),
    path("api/", include(router.urls)),
]
